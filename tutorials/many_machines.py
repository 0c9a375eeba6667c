"""Fit rows that are spread over processes. Under plain ``python`` it is one process.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 tutorials/many_machines.py
"""

import os

import torch
import torch.distributed as dist

import pyro_projnormal as pn

group = None
rank = 0
if "RANK" in os.environ:  # torchrun sets it.
    dist.init_process_group("gloo")
    group = dist.group.WORLD
    rank = dist.get_rank()

# Each process would read its own file here. These shards differ in size, and each lacks a site.
torch.manual_seed(rank)
sites = {"coast": [0.6, 0.0, 0.8], "inland": [0.0, 1.0, 0.0]}
site = list(sites)[rank % 2]
count = 2000 + 1000 * rank
loc = torch.tensor(sites[site])
rows = pn.ProjectedNormal(loc, scale=torch.tensor([0.3, 0.6, 0.4])).sample((count,))

fit = pn.max_likelihood(rows, covariance="diagonal", groups=[site] * count, process_group=group)
fit.standard_errors()  # They need all the rows, so every process asks.
if rank == 0:
    print(fit.summary())

if group is not None:
    dist.destroy_process_group()
