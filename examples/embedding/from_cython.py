"""Builds coupled.pyx in the current folder, and hands it a simulation."""

import importlib

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup

import hhcore as hh

include = [hh.get_include()]
modules = cythonize(Extension("coupled", ["coupled.pyx"], include_dirs=include), include_path=include, quiet=True)
setup(ext_modules=modules, py_modules=[], script_args=["--quiet", "build_ext", "--inplace"])
importlib.invalidate_caches()

pair = hh.Simulation(hh.Cell.point(hh.models.squid(), area=1000), hh.CurrentClamp([0.15, 0.0]))
importlib.import_module("coupled").run_coupled(pair, 0.005, 4000)
members, times = pair.new_spikes()
print(*np.bincount(members), f"{times[-1]:.6f}")
