"""All that differs between a CPU, a GPU and a TPU. No other folder asks which one it is on."""
