"""Detects the processor's instruction sets. This module is compiled for the baseline, so it runs on any processor."""


cdef extern from "cpu.h":
    int hh_get_x86_64_level()


def get_x86_64_level():
    return hh_get_x86_64_level()
