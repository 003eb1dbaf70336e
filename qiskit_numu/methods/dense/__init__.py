"""The methods that hold a whole state vector or density operator."""
