"""The CUDA back end: prints a program of the IR as CUDA C++, compiles it, and runs it on a GPU or in an emulator."""
