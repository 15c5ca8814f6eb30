from dnspe_coordinator.cli import main

main()
