//! What the guest reads about its machine in SMBIOS.

/// The machine's name plate, in `/sys/class/dmi/id`. Start from the default and set fields.
///
/// ```
/// use quoll_vmm::{Identity, Vm};
///
/// let mut identity = Identity::default();
/// identity.serial = "ds=nocloud".into();
/// let vm = Vm::builder()
/// #   .accel(quoll_vmm::Accel::Software)
///     .identity(identity)
///     .build()?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// `sys_vendor`.
    pub manufacturer: String,
    /// `product_name`.
    pub product: String,
    /// `product_version`.
    pub version: String,
    /// `product_serial`, which cloud-init reads.
    pub serial: String,
    /// `product_sku`.
    pub sku: String,
    /// `product_family`.
    pub family: String,
    /// `product_uuid`, in the order in which it is written.
    pub uuid: [u8; 16],
    /// The strings of type 11, from which systemd takes credentials.
    pub oem_strings: Vec<Vec<u8>>,
}

impl Default for Identity {
    fn default() -> Self {
        Self {
            manufacturer: "Quoll".into(),
            // systemd tells a hypervisor by this prefix.
            product: "KVM virtual machine".into(),
            version: String::new(),
            serial: String::new(),
            sku: String::new(),
            family: String::new(),
            uuid: [0; 16],
            oem_strings: Vec::new(),
        }
    }
}
