"""The vocabulary that every layer shares: variables, the design space, designs and errors."""
