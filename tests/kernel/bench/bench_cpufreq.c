// QEMU has no P-states. This driver gives each CPU a table and a clock that does nothing, so that
// the kernel's own cpufreq core, QoS limits and governors are what the tests meet.
#include <linux/cpufreq.h>
#include <linux/module.h>
#include <linux/pm_qos.h>

static struct cpufreq_frequency_table table[] = {
	{ .frequency = 600000 },  { .frequency = 900000 },  { .frequency = 1200000 },
	{ .frequency = 1500000 }, { .frequency = 1800000 }, { .frequency = CPUFREQ_TABLE_END },
};

static DEFINE_PER_CPU(unsigned int, clock_khz) = 1800000;
static DEFINE_PER_CPU(struct freq_qos_request, platform_cap);
static unsigned int cap_khz;

// A cap that no cooling device shows, as firmware sets one on battery power. 0 lifts it.
static int set_cap(const char *text, const struct kernel_param *parameter)
{
	int cpu, error = param_set_uint(text, parameter);

	if (error)
		return error;
	for_each_possible_cpu(cpu)
		if (freq_qos_request_active(&per_cpu(platform_cap, cpu)))
			freq_qos_update_request(&per_cpu(platform_cap, cpu),
						cap_khz ?: FREQ_QOS_MAX_DEFAULT_VALUE);
	return 0;
}

static const struct kernel_param_ops cap_operations = { .set = set_cap, .get = param_get_uint };
module_param_cb(cap_khz, &cap_operations, &cap_khz, 0644);

static int start_policy(struct cpufreq_policy *policy)
{
	struct freq_qos_request *cap = &per_cpu(platform_cap, policy->cpu);

	policy->freq_table = table;
	policy->cpuinfo.transition_latency = 300000;
	if (freq_qos_request_active(cap))
		return 0;
	return min(freq_qos_add_request(&policy->constraints, cap, FREQ_QOS_MAX,
					FREQ_QOS_MAX_DEFAULT_VALUE), 0);
}

static int set_clock(struct cpufreq_policy *policy, unsigned int index)
{
	per_cpu(clock_khz, policy->cpu) = table[index].frequency;
	return 0;
}

static unsigned int get_clock(unsigned int cpu)
{
	return per_cpu(clock_khz, cpu);
}

static struct cpufreq_driver driver = {
	.name = "bench",
	.flags = CPUFREQ_CONST_LOOPS,
	.init = start_policy,
	.verify = cpufreq_generic_frequency_table_verify,
	.target_index = set_clock,
	.get = get_clock,
	.attr = cpufreq_generic_attr,
};

static int __init load(void)
{
	return cpufreq_register_driver(&driver);
}
module_init(load);

// The kernel offers its cpufreq interface only to modules that declare this.
MODULE_LICENSE("GPL");
MODULE_DESCRIPTION("A CPU clock for fedjoule's kernel bench");
