"""Problems and reference solutions that only the benchmarks and the tests use."""
