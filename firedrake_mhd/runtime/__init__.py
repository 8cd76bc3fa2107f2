"""Services of the process: errors on all ranks, atomic files, signals, memory and versions."""
