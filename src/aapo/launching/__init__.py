"""Starting a run's trainers and samplers: on this machine, on a Ray cluster, or as a Slurm job.

Each launcher only gets hosts, and calls `run_host` on each. The processes find each other through the run folder.
"""
