"""The experiments of Cakmak, Wu and Zhou (arXiv 2007.05860), on the public interface."""
