"""The paper's printed figures, to show beside ours."""

EVALUATIONS = 10, 20, 50, 100

# Table 1: the mean optimality gap in hundredths at each of EVALUATIONS, by method and SAA.
TABLE_1 = {
    ("SA", False): (1.131, 0.138, 0.036, 0.015),
    ("SA", True): (2.054, 1.057, 0.959, 0.958),
    ("L-BFGS", False): (6.114, 6.274, 6.274, 6.274),
    ("L-BFGS", True): (0.958, 0.958, 0.958, 0.958),
    ("Nelder-Mead", False): (244.515, 156.030, 156.402, 156.401),
    ("Nelder-Mead", True): (17.146, 0.955, 0.958, 0.958),
    ("EI", False): (6.055, 6.164, 4.149, 4.257),
    ("EI", True): (13.312, 1.607, 1.003, 0.957),
}

# Table 2: the mean price, its standard deviation, and the true cost.
TABLE_2 = {
    ("var", 0.5): (31.026, 0.124, -4.269),
    ("var", 0.6): (27.423, 0.120, -5.309),
    ("var", 0.7): (24.471, 0.131, -6.230),
    ("var", 0.8): (22.118, 0.173, -6.924),
    ("var", 0.9): (19.969, 0.201, -4.561),
    ("cvar", 0.5): (23.365, 0.0197, -6.573),
    ("cvar", 0.6): (22.049, 0.0165, -6.941),
    ("cvar", 0.7): (20.898, 0.0176, -7.142),
    ("cvar", 0.8): (19.868, 0.0237, -7.123),
    ("cvar", 0.9): (18.904, 0.0273, -6.914),
}
