version: "2"

run:
  build-tags: [integration, chaos]
  allow-parallel-runners: true

linters:
  default: standard # errcheck, govet, ineffassign, staticcheck, unused
  enable:
    - copyloopvar
    - durationcheck
    - errorlint
    - gocritic
    - misspell
    - nolintlint
    - unconvert
    - usestdlibvars
  settings:
    errorlint:
      errorf: false # %v is how an error is deliberately not wrapped
    gocritic:
      disable-all: true
      enabled-checks: [initClause] # no call is hidden in an if or switch header
    staticcheck:
      checks: [all, -QF*, -ST1003, -ST1005]
  exclusions:
    generated: lax
    presets: [std-error-handling]
    rules:
      - path: _test\.go
        linters: [errcheck]

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
