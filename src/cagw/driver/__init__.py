"""The privileged process: the firewall rule and the commands of a site."""
