function mpc = grid
% An invented network of eight buses. It is secure when intact, but some outages overload a line.
mpc.version = '2';
mpc.baseMVA = 100;

% bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
    1 3  0  0 0 0 1 1 0 110 1 1.1 0.9;
    2 2  0  0 0 0 1 1 0 110 1 1.1 0.9;
    3 1 45 12 0 0 1 1 0 110 1 1.1 0.9;
    4 1 40 10 0 0 1 1 0 110 1 1.1 0.9;
    5 1 70 18 0 0 1 1 0 110 1 1.1 0.9;
    6 2  0  0 0 0 1 1 0 110 1 1.1 0.9;
    7 1 35  9 0 0 1 1 0 110 1 1.1 0.9;
    8 1 30  8 0 0 1 1 0 110 1 1.1 0.9;
];

% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
    1 110 0 120 -60 1.04 100 1 200 0;
    2  75 0  80 -40 1.03 100 1 130 0;
    6  40 0  60 -30 1.02 100 1  90 0;
];

% from to r x b rateA rateB rateC ratio angle status
mpc.branch = [
    1 2 0.015 0.07 0.02 130 0 0 0 0 1;
    1 3 0.020 0.09 0.02 130 0 0 0 0 1;
    2 4 0.025 0.11 0.02 110 0 0 0 0 1;
    2 5 0.020 0.10 0.02 110 0 0 0 0 1;
    3 4 0.030 0.13 0.02  70 0 0 0 0 1;
    3 8 0.030 0.14 0.02  70 0 0 0 0 1;
    4 5 0.025 0.12 0.02  55 0 0 0 0 1;
    5 7 0.030 0.13 0.02  50 0 0 0 0 1;
    6 7 0.020 0.09 0.02  60 0 0 0 0 1;
    6 8 0.025 0.11 0.02  60 0 0 0 0 1;
];

% model startup shutdown n c2 c1 c0
mpc.gencost = [
    2 0 0 3 0.05 25 0;
    2 0 0 3 0.06 27 0;
    2 0 0 3 0.10 32 0;
];
