"""What dnspe is measured against. None of these uses its estimators or its sockets."""
