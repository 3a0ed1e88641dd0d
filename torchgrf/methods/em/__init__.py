"""EM with Vecchia's approximation on the noise-free field alone.

See Geoga and Stein, A Scalable Method to Exploit Screening in Gaussian Process Models with Noise.
"""
