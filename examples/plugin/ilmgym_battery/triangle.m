function mpc = triangle
% Three buses in a ring: two generators feed one town.
mpc.version = '2';
mpc.baseMVA = 100;

% bus type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
    10 3   0  0 0 0 1 1 0 110 1 1.1 0.9;
    20 2  20  5 0 0 1 1 0 110 1 1.1 0.9;
    30 1 120 30 0 0 1 1 0 110 1 1.1 0.9;
];

% bus Pg Qg Qmax Qmin Vg mBase status Pmax Pmin
mpc.gen = [
    10 100 0 100 -100 1.03 100 1 200 0;
    20  40 0 100 -100 1.02 100 1 120 0;
];

% from to r x b rateA rateB rateC ratio angle status
mpc.branch = [
    10 20 0.01 0.06 0.02 110 0 0 0 0 1;
    10 30 0.02 0.08 0.02 110 0 0 0 0 1;
    20 30 0.02 0.08 0.02 110 0 0 0 0 1;
];

% model startup shutdown n c2 c1 c0
mpc.gencost = [
    2 0 0 3 0.1 20 0;
    2 0 0 3 0.1 25 0;
];
