# The cluster of docker-compose.yml, as its trainer sees it.
scheduler: tcp://scheduler:8786
