"""The camera model: blur, noise, and the forward operator with its kernels."""
