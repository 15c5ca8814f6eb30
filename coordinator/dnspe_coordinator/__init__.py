"""The command `dnspe`: coordinator, launcher, reports and live page. It never imports the node."""
