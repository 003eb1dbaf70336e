"""Running a job's batches on workers, within its memory, with progress."""
