"""All that depends on the device: block sizes, memory, meshes, linear algebra and the kernels."""
