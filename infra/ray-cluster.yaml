# Ray's cluster launcher, on AWS. Put your image and region in, and then:
#   ray get-auth-token --generate
#   ray up infra/ray-cluster.yaml
#   ray dashboard infra/ray-cluster.yaml    # a tunnel to http://127.0.0.1:8265
cluster_name: dist-train
max_workers: 16
idle_timeout_minutes: 10

provider:
  type: aws
  region: us-west-2

auth:
  ssh_user: ubuntu

docker:
  image: dist-train:latest
  container_name: dist-train
  run_options:
    - --ulimit nofile=65536:65536
    - --env RAY_AUTH_MODE=token
    - --env RAY_AUTH_TOKEN_PATH=/home/ray/.ray/auth_token

file_mounts:
  ~/.ray/auth_token: ~/.ray/auth_token

head_node_type: head
available_node_types:
  head:
    resources: { CPU: 0 } # the driver runs here
    node_config: { InstanceType: m6i.2xlarge }
  worker:
    min_workers: 0
    max_workers: 16
    resources: {}
    node_config: { InstanceType: c6i.4xlarge }

# The image has everything.
setup_commands: []
head_setup_commands:
  - pip install --user boto3

head_start_ray_commands:
  - ray stop
  - ray start --head --port=6379 --disable-usage-stats --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
