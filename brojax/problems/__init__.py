"""Built-in problems, written through the public interface as examples to copy."""
