"""SunSpec inverters and meters, steered through model 123 or 704."""
