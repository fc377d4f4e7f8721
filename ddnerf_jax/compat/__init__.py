"""All that exists only so that released programs and stored runs keep working."""
