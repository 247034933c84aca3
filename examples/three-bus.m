function mpc = three_bus
% A made-up 110 kV triangle. The cheap generator at bus 1 is held back by the rating of the line from bus 1 to bus 3.
mpc.version = '2';
mpc.baseMVA = 100;

%   bus_i type  Pd  Qd  Gs  Bs  area  Vm  Va  baseKV  zone  Vmax  Vmin
mpc.bus = [
    1     3      0   0  0   0   1     1   0   110     1     1.05  0.95;
    2     2     20   5  0   0   1     1   0   110     1     1.05  0.95;
    3     1     90  30  0   0   1     1   0   110     1     1.05  0.95;
];

%   bus  Pg  Qg  Qmax  Qmin  Vg  mBase  status  Pmax  Pmin
mpc.gen = [
    1    0   0   60    -60   1   100    1       150   0;
    2    0   0   60    -60   1   100    1       80    0;
];

%   fbus  tbus  r     x     b  rateA  rateB  rateC  ratio  angle  status  angmin  angmax
mpc.branch = [
    1     2     0.02  0.08  0  100    0      0      0      0      1       -360    360;
    1     3     0.02  0.08  0  60     0      0      0      0      1       -360    360;
    2     3     0.02  0.08  0  100    0      0      0      0      1       -360    360;
];

%   model  startup  shutdown  n  c1  c0
mpc.gencost = [
    2      0        0         2  20  0;
    2      0        0         2  50  0;
];
