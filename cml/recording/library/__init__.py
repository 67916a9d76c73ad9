"""NumPy, SciPy and math, restated in the few primitives that a recorder implements.

The modules' ``FUNCTIONS`` map a public name, such as "numpy.dot", to a function of the same arguments for tracers.
"""
