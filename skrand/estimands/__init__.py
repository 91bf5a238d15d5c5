"""One file for each question. None knows of sources, designs or learners."""
