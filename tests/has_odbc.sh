#!/bin/sh
# Succeeds if a program can be linked against an ODBC driver manager here.
echo 'int main(void) { return 0; }' | ${CC:-cc} -x c - -lodbc -o /dev/null 2>/dev/null
