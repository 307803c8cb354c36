"""What every package needs and is not astronomy: errors, kernels, threads, memory, files and wording."""
