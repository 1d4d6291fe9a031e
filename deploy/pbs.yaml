# ensemble run STUDY --cluster pbs.yaml          (add --dry-run to see the job script)
# For SGE, LSF or HTCondor, write sge, lsf or htcondor in place of pbs. The lines that are commented
# out are for PBS; docs/clusters.md says what the others are asked for.
jobqueue:
  pbs:
    cores: 32                # of one job
    memory: 64GB
    walltime: "04:00:00"     # a job that reaches it is replaced
    log-directory: logs
    # queue: workq
    # account: my-project
    # resource-spec: select=1:ncpus=32:mem=64GB

adapt:                       # as many jobs as the work that is left can keep busy
  minimum-jobs: 1
  maximum-jobs: 20
