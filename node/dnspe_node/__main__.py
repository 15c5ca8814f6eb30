from dnspe_node.cli import main

main()
