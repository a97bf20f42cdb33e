"""The boundary between the coordinator and the agents, in this process or on Ray."""
