"""Link adaptation: ranks, modulations, precoders and powers, chosen together for a real receiver."""
