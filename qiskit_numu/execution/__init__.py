"""Running a job's experiments in batches, on threads or an executor, within a limit of memory.

Start at `run`, which is a job as other threads see it. On the job's own thread the `driver` has
each experiment planned, takes batches from the `schedule`, and hands them to workers as a `task`.
A trajectory's random numbers depend on its number alone, so no choice made here changes a result.
"""
