# A job on Kubernetes, with KubeRay 1.6 or later. Put your image in, and give it a volume claim
# named dist-train that holds data/an4. Only the head mounts it: shards reach the workers through Ray.
apiVersion: ray.io/v1
kind: RayJob
metadata:
  name: dist-train
spec:
  entrypoint: >-
    dist-train run /src/jobs/an4_criteria.toml --address=auto --workers=16
    --set=store=/work/features --set=cluster.wait_for_autoscaling=true
  backoffLimit: 3 # a new attempt resumes from the checkpoint on the volume
  shutdownAfterJobFinishes: true
  rayClusterSpec:
    rayVersion: "2.61.0"
    authOptions:
      mode: token
    enableInTreeAutoscaling: true
    headGroupSpec:
      rayStartParams:
        num-cpus: "0"
      template:
        spec:
          securityContext:
            fsGroup: 1000
          containers:
            - name: head
              image: dist-train:latest
              workingDir: /work
              resources:
                limits: { cpu: "2", memory: 8Gi }
              volumeMounts:
                - { name: work, mountPath: /work }
          volumes:
            - name: work
              persistentVolumeClaim: { claimName: dist-train }
    workerGroupSpecs:
      - groupName: workers
        replicas: 2
        minReplicas: 0
        maxReplicas: 8
        rayStartParams: {}
        template:
          spec:
            containers:
              - name: worker
                image: dist-train:latest
                resources:
                  limits: { cpu: "8", memory: 16Gi }
