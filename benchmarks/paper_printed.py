"""The figures printed in the paper. Those under GRAVEL are for its carbon ash image."""

from paper_problems import GRAVEL, SATELLITE

# (scene, frames, share corrupted, fault): the error without rejection, then with it.
ERRORS = {
    (SATELLITE, 1, 0.0, None): (0.340, 0.342),
    (SATELLITE, 1, 0.1, None): (0.678, 0.357),
    (SATELLITE, 1, 0.0, "added object"): (0.472, 0.343),
    (SATELLITE, 1, 0.0, "wrong boundary"): (0.548, 0.451),
    (GRAVEL, 1, 0.0, None): (0.310, 0.308),
    (GRAVEL, 1, 0.1, None): (0.380, 0.310),
    (SATELLITE, 3, 0.0, None): (0.289, 0.289),
    (SATELLITE, 3, 0.1, None): (0.645, 0.300),
    (SATELLITE, 3, 0.0, "added object"): (0.333, 0.290),
    (SATELLITE, 3, 0.0, "wrong boundary"): (0.526, 0.427),
    (GRAVEL, 3, 0.0, None): (0.307, 0.305),
    (GRAVEL, 3, 0.1, None): (0.370, 0.306),
}

# (scene, frames): robust better / same / standard better in 100 draws, at 0, 1, 2 and 5%.
WINS = {
    (SATELLITE, 1): ("0/93/7", "100/0/0", "100/0/0", "100/0/0"),
    (SATELLITE, 3): ("0/94/6", "100/0/0", "100/0/0", "100/0/0"),
    (GRAVEL, 1): ("0/100/0", "100/0/0", "100/0/0", "100/0/0"),
    (GRAVEL, 3): ("0/100/0", "100/0/0", "100/0/0", "100/0/0"),
}

# (scene, frames, peak): the best lambda at 5%, then (least error, GCV's error) at 1, 5 and 10%.
GCV = {
    (SATELLITE, 1, 255): (2.5e-4, (0.339, 0.360), (0.343, 0.368), (0.349, 0.380)),
    (SATELLITE, 1, 2550): (1.5e-6, (0.246, 0.248), (0.248, 0.257), (0.250, 0.269)),
    (SATELLITE, 1, 25500): (1.0e-8, (0.178, 0.179), (0.179, 0.181), (0.181, 0.242)),
    (SATELLITE, 3, 255): (1.8e-4, (0.289, 0.316), (0.292, 0.313), (0.297, 0.349)),
    (GRAVEL, 1, 255): (1.8e-3, (0.308, 0.312), (0.309, 0.311), (0.310, 0.311)),
    (GRAVEL, 1, 2550): (2.1e-5, (0.291, 0.297), (0.292, 0.295), (0.292, 0.293)),
    (GRAVEL, 1, 25500): (2.7e-7, (0.277, 0.300), (0.278, 0.284), (0.279, 0.282)),
    (GRAVEL, 3, 255): (1.8e-3, (0.303, 0.314), (0.304, 0.307), (0.304, 0.305)),
}

# (CG tolerance, scene, frames, preconditioned): Newton / CG / FFTs at 0, 2 and 10%.
COUNTS = {
    (0.1, SATELLITE, 1, False): ("14/290/1383", "14/274/1329", "14/283/1374"),
    (0.1, SATELLITE, 1, True): ("15/161/1280", "16/172/1362", "14/158/1252"),
    (0.1, SATELLITE, 3, False): ("12/250/2398", "12/216/2104", "13/241/2364"),
    (0.1, SATELLITE, 3, True): ("12/107/1545", "11/107/1535", "12/103/1507"),
    (0.1, GRAVEL, 1, False): ("11/190/939", "10/179/891", "11/184/915"),
    (0.1, GRAVEL, 1, True): ("10/71/641", "11/72/654", "13/82/753"),
    (0.1, GRAVEL, 3, False): ("14/221/2200", "14/219/2179", "16/254/2542"),
    (0.1, GRAVEL, 3, True): ("16/88/1510", "15/85/1419", "17/99/1654"),
    (0.01, SATELLITE, 1, False): ("13/536/2359", "13/539/2373", "14/641/2819"),
    (0.01, SATELLITE, 1, True): ("14/284/2001", "15/302/2117", "14/296/2091"),
    (0.01, SATELLITE, 3, False): ("11/457/4082", "11/460/4130", "12/499/4511"),
    (0.01, SATELLITE, 3, True): ("11/201/2536", "11/197/2499", "12/213/2747"),
    (0.01, GRAVEL, 1, False): ("11/393/1754", "11/432/1912", "13/526/2315"),
    (0.01, GRAVEL, 1, True): ("10/121/934", "11/129/1004", "13/155/1201"),
    (0.01, GRAVEL, 3, False): ("13/426/3813", "14/461/4127", "16/498/4467"),
    (0.01, GRAVEL, 3, True): ("13/144/1954", "14/150/2038", "16/173/2359"),
}
