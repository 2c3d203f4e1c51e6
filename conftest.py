import os

os.environ["JAX_PLATFORMS"] = "cpu"
# The commands under test must not write to the user's cache of compiled programs.
os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
