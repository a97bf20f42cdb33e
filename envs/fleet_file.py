import csv
from dcc.envs.device import Device
from dcc.envs.energy import Uniform

def read_fleet(path, **sizes):
    with open(path) as file:
        rows = list(csv.reader(file))[1:]
    return [Device(r[0], Uniform(*map(int, r[1:3])), Uniform(*map(int, r[3:5])), **sizes) for r in rows]
