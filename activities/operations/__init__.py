"""Operations on a finished task: merging it, checking it again, and deleting its branch."""
