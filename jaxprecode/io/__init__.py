"""Reading and writing: channel samples, scenarios, designs, codes and tables."""
