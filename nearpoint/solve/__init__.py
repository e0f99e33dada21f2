"""Running a compiled problem: the choice of methods, the driver, certificates, the audit and batches."""
