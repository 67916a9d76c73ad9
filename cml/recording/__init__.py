"""Automatic differentiation of plain NumPy functions, by operator overloading (Griewank and Walther 2008, chapter 6).

The function is called once with *tracers* in place of its parameters. A tracer acts like a number or an array, and
reports each operation on it to a *recorder*. The recording can then be replayed at other parameters, with exact
derivatives. A branch on a parameter leaves a *guard*: a test that the replay repeats, to see that it is still valid.

There are two recorders. That in ``rows`` builds one expression for all observations, and that in ``tape`` a list of
scalar operations. ``library`` restates NumPy and SciPy in the few primitives that both implement.
"""
