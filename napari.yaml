name: napari-robust-deconv
display_name: Robust Deconvolution
visibility: public
categories: ["Image Processing", "IO", "Dataset"]
contributions: {}
