"""Our models in other libraries' decoders. Each public module is named after its library.

A `Model` goes in, and an object of that library's own interface comes out. This folder may import
the API and all below it. Nothing else imports it, since the libraries are optional.
"""
