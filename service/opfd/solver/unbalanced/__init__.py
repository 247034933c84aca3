"""The unbalanced network model: current balance in rectangular voltages, one complex variable per conductor.

equations.py, assembly.py    values and derivatives, and the blocks that they fill
loads.py                     what a load draws at its voltage
presolve.py                  turns a problem into a model, with the records of records.py
sizes.py, forms.py           the size of a step, a swing and a price, and the forms' values outside the kernels

In a VECTOR or a BLOCK, v and a stand for the real and the imaginary part of x, and p and q for those of a balance.
"""
