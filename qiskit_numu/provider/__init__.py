"""The classes that Qiskit programs meet: the backend, the primitives, their jobs and their results.

Start at `backend.NumuBackend.run`. It reads the `options`, has `sources` turn each circuit and
binding into an experiment, and starts a `job`. When that ends, `experiment_result` gives each
outcome the shape of Aer's results. The sampler and the estimator start the same kind of job.

This folder is private: import the public names from `qiskit_numu`.
"""
