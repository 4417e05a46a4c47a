"""These modules build, boot and check the virtual machine of test-vm."""
