"""How both engines choose a working set. These change the speed, never the answer."""

FORESIGHT = 0.4  # how fast a gradient is expected to grow as ρ falls; the strong rule takes 1
MARGIN = 0.98  # candidates this close to entering are taken as well
LEAST_CANDIDATES = 8  # a larger working set may take a share of its size
LONGEST_EXTRAPOLATION = 1.5  # in units of the last move along the path
WIDE_COLUMNS = 4096  # from here on, a full gradient costs many times a step on a working set
WIDE_FOR_KERNELS = 1500  # whose bounds cost no launches
