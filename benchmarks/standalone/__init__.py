"""The kernels as a program without XLA: to run them under an emulator, or to time each task.

python -m benchmarks.standalone OUTPUT [FLAG ...]    # compiles it with $CXX
"""
