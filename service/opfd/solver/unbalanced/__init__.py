"""The unbalanced network model: current balance in rectangular voltages, one complex variable a conductor.

equations.py, assembly.py    values and derivatives, and the blocks that they fill
loads.py                     what a load draws at its voltage
presolve.py                  a problem to a model, laid out as records.py says
sizes.py, forms.py           how far a run goes, and the forms' values outside the kernels

In a VECTOR or a BLOCK, v and a stand for the real and the imaginary part of x, and p and q for those of a balance.
"""
