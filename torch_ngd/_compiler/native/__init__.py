"""Run a program as native code, by way of LLVM. Each number is a vector, with a lane for each of several points."""
