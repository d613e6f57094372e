"""Git: the program to move and merge, dulwich to read refs and objects in process."""
