"""Tensors in, tensors out. Private: it imports torch alone and trusts its inputs."""
