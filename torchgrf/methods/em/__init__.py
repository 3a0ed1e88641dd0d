"""EM with Vecchia's approximation on the noise-free field alone.

See Geoga and Stein, A Scalable Method to Exploit Screening in Gaussian Process Models with Noise. Throughout,
B'B is the Vecchia precision of the latent field, R the noise covariance, and A = B'B + R^-1 its precision given y.
"""
