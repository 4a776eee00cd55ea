"""Internal. The mathematics: blur operator, noise model, losses and priors."""
