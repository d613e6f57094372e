"""How each kind of agent is started, fed, read and resumed."""
