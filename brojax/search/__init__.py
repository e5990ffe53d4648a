"""The searches: state machines that ask for points, and never call the simulator."""
